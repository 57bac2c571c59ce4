"""The only text from DICOM tags that is ever shown: the modality and the series description, both screened."""

import re

from pydicom import Dataset

_IDENTIFYING = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientBirthName",
    "PatientMotherBirthName",
    "PatientAddress",
    "PatientTelephoneNumbers",
    "OtherPatientIDs",
    "OtherPatientNames",
    "AccessionNumber",
    "StudyID",
    "InstitutionName",
    "ReferringPhysicianName",
    "PerformingPhysicianName",
    "OperatorsName",
)
_DATE_OR_LONG_NUMBER = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{6,}"


def safe_modality(dataset: Dataset) -> str:
    modality = str(dataset.get("Modality", ""))
    return modality if re.fullmatch("[A-Z]{2}|RT[A-Z]{4,5}", modality) else "OT"


def safe_description(dataset: Dataset) -> str:
    """Operators sometimes type a name or number into the description, so words of the identifying tags are masked."""
    identifiers = " ".join(str(dataset.get(keyword) or "") for keyword in _IDENTIFYING)
    words = sorted(set(re.findall(r"[^\W_]{2,}", identifiers)), key=len, reverse=True)
    patterns = [word if len(word) > 2 else rf"(?<![^\W_]){word}(?![^\W_])" for word in words]
    description = str(dataset.get("SeriesDescription") or "").strip()
    return re.sub("|".join([_DATE_OR_LONG_NUMBER, *patterns]), "*", description, flags=re.IGNORECASE)
